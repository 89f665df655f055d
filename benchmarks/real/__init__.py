"""Trained models of curved parts, against finer truths than they were trained on."""
