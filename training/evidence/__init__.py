"""The measurements of docs/evidence.md."""
