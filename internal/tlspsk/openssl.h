//go:build openssl && cgo

#include <stdbool.h>
#include <stdint.h>
#include <openssl/ssl.h>

#if OPENSSL_VERSION_MAJOR < 3
#error "the build tag openssl needs OpenSSL 3"
#endif

// A tlspsk is one end of a connection.
typedef struct {
	SSL *ssl;
	BIO *in, *out; // owned by ssl

	SSL_SESSION *key; // NULL until tlspsk_use
	void *identity;
	size_t identity_len;

	bool paused; // a server has stopped once, for its key to be chosen
	void *offers;
	size_t offers_len;

	bool refused; // the last error is one that a wrong or unknown key causes
} tlspsk;

typedef enum { TLSPSK_HANDSHAKE, TLSPSK_READ, TLSPSK_WRITE, TLSPSK_SHUTDOWN } tlspsk_op;

typedef struct {
	int n, status; // the call's result, and that of SSL_get_error
	const char *reason;
} tlspsk_result;

SSL_CTX *tlspsk_context(void);
tlspsk *tlspsk_new(SSL_CTX *ctx, bool server);
bool tlspsk_use(tlspsk *c, uint16_t suite, const void *identity, size_t identity_len, const void *key, size_t key_len);
tlspsk_result tlspsk_run(tlspsk *c, tlspsk_op op, void *buf, int len);
void tlspsk_free(tlspsk *c);
