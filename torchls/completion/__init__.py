"""The factorization model, its trainers, metrics and stored forms. `torchls` exports them."""
