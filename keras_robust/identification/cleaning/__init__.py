"""Private: turns signals as they were logged into records that can be fitted."""
