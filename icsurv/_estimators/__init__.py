"""What the families' estimators share: base classes, the helpers' protocol, and storage."""
