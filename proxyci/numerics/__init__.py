"""Arrays, logits, optimisers and parallel work, which know nothing of a study."""
