"""The one loop: it steps a method, keeps the best point and the history, and says when to stop."""
