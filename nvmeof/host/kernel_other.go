//go:build !linux

package host

import (
	"errors"
	"fmt"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

type noKernel struct{}

var errNoKernel = fmt.Errorf("connecting through the kernel needs Linux: %w", errors.ErrUnsupported)

func systemKernel() kernel { return noKernel{} }

func (noKernel) check() error                                      { return errNoKernel }
func (noKernel) checkAuth() error                                  { return errNoKernel }
func (noKernel) connect(fabrics.Transport, string) (string, error) { return "", errNoKernel }
func (noKernel) controllers() ([]kernelController, error)          { return nil, errNoKernel }
func (noKernel) disconnect(kernelController) error                 { return errNoKernel }
func (noKernel) set(kernelController, string, string) error        { return errNoKernel }
func (noKernel) addKey(fabrics.PSK, int) (int, error)              { return 0, errNoKernel }
func (noKernel) idle(...string) error                              { return errNoKernel }
func (noKernel) subsystem(fabrics.NQN) ([]kernelController, error) { return nil, errNoKernel }
func (noKernel) tryLock(fabrics.NQN) (func(), error)               { return nil, errNoKernel }
func (noKernel) autoconnectRules() string                          { return "" }
func (noKernel) daemons() []string                                 { return nil }
func (noKernel) open(string) (adminQueue, error)                   { return nil, errNoKernel }
