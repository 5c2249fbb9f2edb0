"""Private: identification, linearisation, python-control and Youla controllers."""
