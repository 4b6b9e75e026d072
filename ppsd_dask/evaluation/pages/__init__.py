"""The HTML reports, and the parts that they share."""
