"""Microphone arrays: geometry, localisation, failed microphones, the front end and beamforming."""
