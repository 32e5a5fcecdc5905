"""The wire: messages, the array codec, certificates and channel options."""
