// Package tls tests TLS with pre-shared keys against OpenSSL's own programs, on
// loopback. It needs the build tags interop and openssl.
package tls
