"""The linearised constraints, and the change of the fields that their solution makes."""
