"""What was asked: settings, members and data."""
