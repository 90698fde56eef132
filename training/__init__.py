"""How the built-in models are made and measured. docs/demos.md has the commands."""
