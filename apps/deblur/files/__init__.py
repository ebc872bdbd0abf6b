"""Pictures, their metadata and kernel files, in and out. `kinds` loads nothing heavy; the others load NumPy."""
