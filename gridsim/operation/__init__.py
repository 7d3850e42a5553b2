"""What happens in some hours: protection, restoration, storage, dispatch and money."""
