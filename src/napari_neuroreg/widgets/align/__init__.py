"""The Align step, in which a person says where the field lies."""
