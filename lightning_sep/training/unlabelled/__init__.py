"""Fine-tuning on recordings without references: the chain labels them, and its networks learn from remixes."""
