"""Text, TOML, CSV, units and names, as users write them; and folders to write into."""
