"""What no policy without foresight can beat, and the luck in any policy's score."""
