"""Private: linearisation, python-control and Youla controllers."""
