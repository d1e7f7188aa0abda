"""What every reader and writer shares: text, numerals, TOML, versioned formats, atomic writes and copies."""
