"""The paper's method as rounds of tasks."""
