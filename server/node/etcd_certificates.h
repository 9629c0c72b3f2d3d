#pragma once

#include <ctime>

#include "cache/base/problem.h"
#include "replication/arbiter/etcd_client.h"

namespace dormouse {

// Whether the client certificate or the authority for etcd has expired, or soon will. Reads their
// files; one that cannot be read is left for the etcd client to report.
Problems etcd_certificate_problems(const EtcdSettings& etcd, std::time_t now);

}  // namespace dormouse
