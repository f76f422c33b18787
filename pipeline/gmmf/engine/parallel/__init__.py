"""Splitting tracks into blocks, and filtering those on threads or on a cluster."""
