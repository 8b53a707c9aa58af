"""Feature films at their real size: a thousand watched at once, and boxes with terabytes."""
