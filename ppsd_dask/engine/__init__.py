"""One image: its plan and cost, and the tasks that restore it."""
