"""The catalog: what is for sale, read from a TOML file."""
