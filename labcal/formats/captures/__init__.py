"""The one reader behind `fit`, `apply` and `measure`. docs/captures.md lists the forms and the limits."""
