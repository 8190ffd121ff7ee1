"""Readers and writers of stored data. They know no filter."""
