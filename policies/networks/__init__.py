"""Networks and their training, which the learners and the certificate share."""
