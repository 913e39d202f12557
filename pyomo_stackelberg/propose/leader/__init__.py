"""The alternation: the leader's steps against the tubes' bounds."""
