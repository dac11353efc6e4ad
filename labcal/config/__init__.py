"""Reading the YAML files that people write: text, units, validation, shipped names."""
