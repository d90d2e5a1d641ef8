"""Model files: reading them into problems, and writing problems back."""
