package mdns

const DefaultMaxServices, DefaultMaxCacheBytes = defaultMaxServices, defaultMaxCacheBytes
