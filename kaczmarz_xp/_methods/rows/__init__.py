"""Row methods. The paper is in `greedy` and `steps`."""
