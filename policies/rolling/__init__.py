"""What receding-horizon policies share."""
