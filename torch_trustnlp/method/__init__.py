"""The trust-region iteration and the methods that supply its steps."""
