"""The parts that every page is made of, and how they look. None of them makes a call."""
