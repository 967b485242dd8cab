"""The certificate: what no policy without foresight can beat."""
