"""Linear in the features, plus an effect per arm."""
