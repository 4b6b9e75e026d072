"""Which of many pictures are worth restoring, and what that would cost."""
