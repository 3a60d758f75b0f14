"""`guided` for networks of many queues, where a learned value function leads the paths."""
