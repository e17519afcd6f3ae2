"""The command's options, from flags and from a TOML file, and Beam's own."""
