"""An action that the page could not carry out."""


class ActionRefused(Exception):
    """Its message tells the operator why, and what to do."""
