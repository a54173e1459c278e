"""The benchmark: each section runs us and a peer in turn, checks the answers, and prints the ratios."""
