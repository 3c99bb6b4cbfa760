"""What the scripts import: their command line, the timer, models, and each package's runs."""
