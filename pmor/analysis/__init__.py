"""What can be learned from a small model: errors, poles, stability and time response."""
