// Warns of expiring etcd certificates, since without etcd no failover works. Any thread may call.
#pragma once

#include <ctime>

#include "cache/base/problem.h"
#include "replication/arbiter/etcd_client.h"

namespace dormouse {

// Lists the client certificate and the authority if they have expired or soon will. The function
// reads their files, and leaves an unreadable file for the etcd client to report.
Problems etcd_certificate_problems(const EtcdSettings& etcd, std::time_t now);

}  // namespace dormouse
