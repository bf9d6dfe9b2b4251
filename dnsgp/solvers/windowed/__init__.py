"""The windowed solver: overlapping windows, each solved alone in one worker's memory."""
