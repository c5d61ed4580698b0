"""The one-line diagram of a bench: what is joined to what, and where each part is drawn."""
