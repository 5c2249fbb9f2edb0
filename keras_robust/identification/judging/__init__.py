"""From a `Log` to a `Verdict`. `_study.py` asks the questions, and `_judge.py` answers them."""
