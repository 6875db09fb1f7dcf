# The best 80% of the microphones, by how much their envelopes vary
name: envelope_variance
keep: 0.8
