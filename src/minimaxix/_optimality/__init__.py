"""The verdicts that decide success, and the estimate that tells when to ask for one."""
