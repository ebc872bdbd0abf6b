"""The bench for unknown blur: simulated photographs, their stored candidates, and the fit of the choice among them."""
