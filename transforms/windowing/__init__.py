"""What bounded and unbounded input share: panes, coders, duplicates and settings; and the windows of bounded input."""
