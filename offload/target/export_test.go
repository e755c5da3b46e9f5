package target

// WithoutDivert makes the server keep to the verbs that the native provider has.
func (srv *Server) WithoutDivert() { srv.canDivert = false }
