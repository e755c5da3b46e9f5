//go:build openssl && cgo

#include <string.h>
#include <openssl/err.h>
#include "openssl.h"

// on_hello stops a server at the first ClientHello. OpenSSL picks the cipher suite
// before it asks for a key, but the suite has to follow from the key.
static int on_hello(SSL *ssl, int *alert, void *arg) {
	tlspsk *c = SSL_get_app_data(ssl);
	const unsigned char *extension;
	size_t len;
	if (c->paused) {
		*alert = SSL_AD_UNKNOWN_PSK_IDENTITY;
		return c->key ? SSL_CLIENT_HELLO_SUCCESS : SSL_CLIENT_HELLO_ERROR;
	}
	c->paused = true;
	if (SSL_client_hello_get0_ext(ssl, TLSEXT_TYPE_psk, &extension, &len) && (c->offers = OPENSSL_memdup(extension, len)))
		c->offers_len = len;
	return SSL_CLIENT_HELLO_RETRY;
}

static int find_key(SSL *ssl, const unsigned char *identity, size_t len, SSL_SESSION **key) {
	tlspsk *c = SSL_get_app_data(ssl);
	*key = NULL;
	if (!c->key || len != c->identity_len || memcmp(identity, c->identity, len) != 0)
		return 1;
	return (*key = SSL_SESSION_dup(c->key)) != NULL;
}

// offer_key need not check md, because only the key's suite is offered.
static int offer_key(SSL *ssl, const EVP_MD *md, const unsigned char **identity, size_t *len, SSL_SESSION **key) {
	tlspsk *c = SSL_get_app_data(ssl);
	*identity = c->identity;
	*len = c->identity_len;
	return (*key = SSL_SESSION_dup(c->key)) != NULL;
}

SSL_CTX *tlspsk_context(void) {
	SSL_CTX *ctx = SSL_CTX_new(TLS_method());
	// A Linux host fails on a ticket, as on any record but data before ICResp.
	if (!ctx || !SSL_CTX_set_min_proto_version(ctx, TLS1_3_VERSION) || !SSL_CTX_set_num_tickets(ctx, 0)) {
		SSL_CTX_free(ctx);
		return NULL;
	}
	SSL_CTX_set_session_cache_mode(ctx, SSL_SESS_CACHE_OFF);
	SSL_CTX_set_client_hello_cb(ctx, on_hello, NULL);
	SSL_CTX_set_psk_find_session_callback(ctx, find_key);
	SSL_CTX_set_psk_use_session_callback(ctx, offer_key);
	return ctx;
}

tlspsk *tlspsk_new(SSL_CTX *ctx, bool server) {
	tlspsk *c = OPENSSL_zalloc(sizeof *c);
	if (!c)
		return NULL;
	if ((c->ssl = SSL_new(ctx))) {
		SSL_set0_rbio(c->ssl, c->in = BIO_new(BIO_s_mem()));
		SSL_set0_wbio(c->ssl, c->out = BIO_new(BIO_s_mem()));
	}
	if (!c->in || !c->out || !SSL_set_app_data(c->ssl, c)) {
		tlspsk_free(c);
		return NULL;
	}
	if (server) {
		SSL_set_accept_state(c->ssl);
	} else {
		SSL_set_verify(c->ssl, SSL_VERIFY_PEER, NULL); // and no certificate is trusted
		SSL_set_connect_state(c->ssl);
	}
	return c;
}

// tlspsk_use sets the key, and narrows the configured cipher suites to its own.
bool tlspsk_use(tlspsk *c, uint16_t suite, const void *identity, size_t identity_len, const void *key, size_t key_len) {
	STACK_OF(SSL_CIPHER) *configured = SSL_get_ciphers(c->ssl);
	for (int i = 0; i < sk_SSL_CIPHER_num(configured); i++) {
		const SSL_CIPHER *cipher = sk_SSL_CIPHER_value(configured, i);
		if (SSL_CIPHER_get_protocol_id(cipher) != suite)
			continue;
		c->identity_len = identity_len;
		return (c->identity = OPENSSL_memdup(identity, identity_len)) && (c->key = SSL_SESSION_new()) &&
			SSL_SESSION_set1_master_key(c->key, key, key_len) && SSL_SESSION_set_cipher(c->key, cipher) &&
			SSL_SESSION_set_protocol_version(c->key, TLS1_3_VERSION) &&
			SSL_set_ciphersuites(c->ssl, SSL_CIPHER_standard_name(cipher));
	}
	return false;
}

static bool is_refusal(int reason) {
	switch (reason) {
	case SSL_R_BINDER_DOES_NOT_VERIFY:
	case SSL_R_CERTIFICATE_VERIFY_FAILED:
	case SSL_AD_REASON_OFFSET + SSL_AD_DECRYPT_ERROR:
	case SSL_AD_REASON_OFFSET + SSL_AD_HANDSHAKE_FAILURE:
	case SSL_AD_REASON_OFFSET + SSL_AD_ILLEGAL_PARAMETER:
	case SSL_AD_REASON_OFFSET + SSL_AD_UNKNOWN_PSK_IDENTITY:
		return true;
	}
	return false;
}

// tlspsk_run makes a call and collects its error. Errors belong to a thread, and a
// goroutine may change threads between two calls of C.
tlspsk_result tlspsk_run(tlspsk *c, tlspsk_op op, void *buf, int len) {
	tlspsk_result r = {0};
	ERR_clear_error();
	switch (op) {
	case TLSPSK_HANDSHAKE: r.n = SSL_do_handshake(c->ssl); break;
	case TLSPSK_READ: r.n = SSL_read(c->ssl, buf, len); break;
	case TLSPSK_WRITE: r.n = SSL_write(c->ssl, buf, len); break;
	case TLSPSK_SHUTDOWN: r.n = SSL_shutdown(c->ssl); break;
	}
	if ((r.status = SSL_get_error(c->ssl, r.n)) != SSL_ERROR_NONE) {
		unsigned long err = ERR_peek_error();
		c->refused = ERR_GET_LIB(err) == ERR_LIB_SSL && is_refusal(ERR_GET_REASON(err));
		if (!(r.reason = ERR_reason_error_string(err)))
			r.reason = "unknown error";
		ERR_clear_error();
	}
	return r;
}

void tlspsk_free(tlspsk *c) {
	SSL_free(c->ssl);
	SSL_SESSION_free(c->key);
	OPENSSL_free(c->identity);
	OPENSSL_free(c->offers);
	OPENSSL_free(c);
}
