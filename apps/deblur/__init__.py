"""The deblurring application. Its interface is the command line; its modules are private."""
